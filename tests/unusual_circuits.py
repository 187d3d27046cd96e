"""Circuits other than the plain memory, with the detectors that their construction gives.

Each is written with resets and with its byproducts corrected. Stim then moves the feedback into the detectors.
"""

import itertools

import stim


class Writer:
    """Keeps count of the measurements, and adds noise of strength p."""

    def __init__(self, p, resets=True):
        self.p, self.resets = p, resets
        self.lines, self.measured, self.last = [], 0, {}

    def add(self, name, qubits, *arguments):
        if qubits := " ".join(map(str, qubits)):
            self.lines.append(f"{name}({', '.join(map(str, arguments))}) {qubits}".replace("()", ""))

    def reset(self, basis, qubits):
        self.add("R" + basis, qubits)
        self.add("Z_ERROR" if basis == "X" else "X_ERROR", qubits, self.p)

    def gate(self, name, *pairs):
        for pair in pairs:
            self.add(name, pair)
            self.add("DEPOLARIZE2", pair, self.p)

    def measure(self, name, targets):
        self.add(name, targets, self.p)
        self.measured += len(targets)
        return list(range(self.measured - len(targets), self.measured))

    def correct(self, pauli, reading, qubit):
        self.add("C" + pauli, [*self.records([reading]), qubit])

    def read_ancilla(self, qubit):
        """Leaves it in 0."""
        self.add("X_ERROR", [qubit], self.p)
        [reading] = self.measure("MR" if self.resets else "M", [qubit])
        if not self.resets:
            self.correct("X", reading, qubit)
        return reading

    def records(self, readings):
        return [f"rec[{reading - self.measured}]" for reading in readings]

    def detector(self, readings, *coordinates):
        self.add("DETECTOR", self.records(readings), *coordinates)

    def compare(self, check, readings, known, *coordinates):
        """With the check's last readings, or alone if it has none and its value is known."""
        if check in self.last or known:
            self.detector([*readings, *self.last.get(check, [])], *coordinates)
        self.last[check] = readings

    def observable(self, readings, number=0):
        self.add("OBSERVABLE_INCLUDE", self.records(readings), number)

    def read_check(self, basis, data, ancilla, flag=None, time=0):
        """A flag joins after the first qubit and leaves before the last."""
        self.add("H", [ancilla])
        for place, qubit in enumerate(data):
            if flag is not None and place in (1, len(data) - 1):
                self.gate("CX", (ancilla, flag))
            self.gate("C" + basis, (ancilla, qubit))
        self.add("H", [ancilla])
        if flag is not None:
            self.detector([self.read_ancilla(flag)], flag, 0, time)
        return self.read_ancilla(ancilla)

    def read_bridged_check(self, basis, data, ancilla, bridges, time=0):
        """The ancilla reaches each half of the data through a bridge, which ends in 0."""
        self.add("H", [ancilla])
        links = [(ancilla, bridge) for bridge in bridges]
        self.gate("CX", *links)
        self.gate("C" + basis, *((bridges[2 * place // len(data)], qubit) for place, qubit in enumerate(data)))
        self.gate("CX", *links[::-1])
        self.add("H", [ancilla])
        for bridge in bridges:
            self.detector([self.read_ancilla(bridge)], bridge, 0, time)
        return self.read_ancilla(ancilla)

    def read_out(self, qubits, checks, logicals, time):
        """Checks and logical operators name the qubits by their places in `qubits`."""
        readout = self.measure("M", qubits)
        for number, (basis, data) in enumerate(checks):
            if basis == "Z":
                self.compare(number, [readout[qubit] for qubit in data], True, number, 1, time)
        for number, logical in enumerate(logicals):
            self.observable([readout[qubit] for qubit in logical], number)
        return self.circuit()

    def circuit(self):
        circuit = stim.Circuit("\n".join(self.lines)).with_inlined_feedback()
        circuit.detector_error_model()  # Stim refuses a parity that has no fixed value.
        return circuit


def repetition_code(d):
    """Its qubits, checks and logical Z operators."""
    return d, [("Z", [i, i + 1]) for i in range(d - 1)], [[0]]


def plaquettes(d):
    for x, y in itertools.product(range(-1, d), repeat=2):
        basis = "XZ"[(x + y) % 2]
        corners = [(x, y), (x + 1, y), (x, y + 1), (x + 1, y + 1)]
        corners = corners if basis == "X" else sorted(corners)  # Hooks then lie across the logical operators.
        data = [a + d * b for a, b in corners if 0 <= a < d and 0 <= b < d]
        if len(data) == 4 or (len(data) == 2 and (y in (-1, d - 1)) == (basis == "X")):
            yield x, basis, data


def surface_code(d):
    return d * d, [(basis, data) for _, basis, data in plaquettes(d)], [range(d)]


def toric_code(d):
    def at(x, y):
        return x % d + d * (y % d)

    checks = [
        ("XZ"[(x + y) % 2], [at(x, y), at(x + 1, y), at(x, y + 1), at(x + 1, y + 1)])
        for x, y in itertools.product(range(d), repeat=2)
    ]
    return d * d, checks, [range(d), range(0, d * d, d)]


HAMMING = [[0, 2, 4, 6], [1, 2, 5, 6], [3, 4, 5, 6]]
STEANE = 7, [(basis, data) for basis in "XZ" for data in HAMMING], [[0, 1, 2]]
FOUR_QUBITS = 4, [("X", [0, 1, 2, 3]), ("Z", [0, 1, 2, 3])], [[0, 1], [0, 2]]


def memory(code, rounds, *, helpers="", period=1, resets=True, p=0.002):
    """Each check has `period` ancillas that take turns, and with them a "flag" or two "bridges"."""
    size, checks, logicals = code
    out = Writer(p, resets)
    out.reset("Z", range(size))
    for time in range(rounds):
        out.add("DEPOLARIZE1", range(size), p)
        for number, (basis, data) in enumerate(checks):
            ancilla = size + 3 * (period * number + time % period)
            if helpers == "bridges":
                reading = out.read_bridged_check(basis, data, ancilla, [ancilla + 1, ancilla + 2], time)
            else:
                flag = ancilla + 1 if helpers and len(data) > 2 else None
                reading = out.read_check(basis, data, ancilla, flag, time)
            out.compare(number, [reading], basis == "Z", number, 1, time)
    return out.read_out(range(size), checks, logicals, rounds)


def in_turns(code, rounds, p=0.002):
    """The X checks and then the Z checks, which each have a time of their own."""
    size, checks, logicals = code
    out = Writer(p)
    out.reset("Z", range(size))
    for time in range(2 * rounds):
        out.add("DEPOLARIZE1", range(size), p)
        for number, (basis, data) in enumerate(checks):
            if basis == "XZ"[time % 2]:
                out.compare(number, [out.read_check(basis, data, size + number)], basis == "Z", number, 1, time)
    return out.read_out(range(size), checks, logicals, 2 * rounds)


def teleported(code, rounds, *, blocks, p=0.002):
    """After each round the data move on to the next of some blocks of qubits."""
    size, checks, logicals = code
    out = Writer(p)
    qubits = range(size)
    out.reset("Z", qubits)
    for time in range(rounds):
        for number, (basis, data) in enumerate(checks):
            reading = out.read_check(basis, [qubits[q] for q in data], size * blocks + number)
            out.compare(number, [reading], basis == "Z", number, 1, time)
        old, qubits = qubits, [size * ((time + 1) % blocks) + q for q in range(size)]
        out.reset("Z", qubits)
        out.gate("CX", *zip(old, qubits, strict=True))
        for reading, qubit in zip(out.measure("MX", old), qubits, strict=True):
            out.correct("Z", reading, qubit)
    return out.read_out(qubits, checks, logicals, rounds)


def walking(d, rounds, steps=(1, -1), p=0.01):
    """A repetition code whose data hop to the next qubit in each round, and leave their parities behind."""
    out = Writer(p)
    data = [1 + 2 * k for k in range(d)]
    out.reset("Z", data)
    for time, step in zip(range(rounds), itertools.cycle(steps)):
        left = data[1:] if step > 0 else data[:-1]
        data = [qubit + step for qubit in data]
        out.reset("Z", data)
        out.gate("CX", *((qubit - step, qubit) for qubit in data))
        out.gate("CX", *((qubit - step, qubit) for qubit in left))
        for number, reading in enumerate(out.measure("M", left)):
            out.compare(number, [reading], True, left[number], time)
    readout = out.measure("M", data)
    for number in range(d - 1):
        out.compare(number, readout[number : number + 2], True, data[number + 1], rounds)
    out.observable(readout[:1])
    return out.circuit()


def mid_out(d, rounds, *, resets=True, p=0.002):
    """A surface code with no ancillas. A round folds every other column of checks onto single qubits, and back."""
    size, checks, logicals = surface_code(d)
    out = Writer(p)
    out.reset("Z", range(size))
    for time in range(rounds):
        gates = [(q, q + 1) for q in range(size) if q % d % 2 == time % 2 and q % d < d - 1]
        roots = {}
        for number, (x, basis, data) in enumerate(plaquettes(d)):
            if x % 2 == time % 2:
                folded = [q for q in data if x in (-1, d - 1) or q % d == x + (basis == "Z")]
                gates += [folded if basis == "X" else folded[::-1]] * (len(folded) - 1)
                roots[number] = basis, folded[0]
        out.gate("CX", *gates)
        for number, (basis, root) in roots.items():
            [reading] = out.measure(("MR" if resets else "M") + basis, [root])
            if resets:
                out.correct("Z" if basis == "X" else "X", reading, root)
            out.compare(number, [reading], basis == "Z", number, 1, time)
        out.gate("CX", *gates[::-1])
    return out.read_out(range(size), checks, logicals, rounds)


def heavy_hexagon(d, rounds, basis="Z", *, resets=True, ticks=1, p=0.001):
    """The qubits that read the Z gauges are also the bridges of the X gauges. The clock has `ticks` steps a round."""
    out = Writer(p, resets)
    size = d * d
    x_gauges = [data for _, kind, data in plaquettes(d) if kind == "X"]
    strips = [[gauge for gauge in x_gauges if gauge[0] % d == x] for x in range(d - 1)]
    squares = [data for _, kind, data in plaquettes(d) if kind == "Z"]
    pairs = [(q, q + d) for q in range(size - d)]
    out.reset(basis, range(size))
    for time in range(0, ticks * rounds, ticks):
        for x, strip in enumerate(strips):
            readings = []
            for gauge in map(sorted, strip):
                ancilla = 2 * size + gauge[0]
                if len(gauge) == 4:
                    bridges = [size + gauge[0], size + gauge[1]]
                    readings.append(out.read_bridged_check("X", gauge[::2] + gauge[1::2], ancilla, bridges, time))
                else:
                    readings.append(out.read_check("X", gauge, ancilla))
            out.compare(("X", x), readings, basis == "X", x, 1, time)
        gauges = [out.read_check("Z", pair, size + pair[0]) for pair in pairs]
        for number, square in enumerate(squares):
            readings = [gauges[q] for q in square[::2]]
            out.compare(("Z", number), readings, basis == "Z", number, 2, time + ticks - 1)
    readout = out.measure("M" + basis, range(size))
    if basis == "X":
        for x in range(d - 1):
            out.compare(("X", x), readout[x::d] + readout[x + 1 :: d], True, x, 1, ticks * rounds)
        out.observable(readout[::d])
    else:  # The gauges themselves are still as they were last read.
        for pair, reading in zip(pairs, gauges, strict=True):
            out.detector([reading, *(readout[q] for q in pair)], pair[0], 3, ticks * rounds)
        out.observable(readout[:d])
    return out.circuit()


def encode_steane(out, first=0):
    """Qubits 0, 1 and 3 each spread one X check."""
    pairs = [(0, 2), (1, 5), (3, 4), (0, 6), (1, 2), (3, 5), (0, 4), (1, 6), (3, 6)]
    out.reset("Z", range(first, first + 7))
    out.add("H", [first, first + 1, first + 3])
    out.gate("CX", *((first + control, first + target) for control, target in pairs))


def steane_verified_by_a_copy(p=0.003):
    out = Writer(p)
    encode_steane(out)
    encode_steane(out, 7)
    out.gate("CX", *((qubit, qubit + 7) for qubit in range(7)))
    copy = out.measure("M", range(7, 14))
    for data in [*HAMMING, *STEANE[2]]:
        out.detector([copy[qubit] for qubit in data])
    return out.read_out(range(7), *STEANE[1:], 0)


def encoded(code, p=0.002):
    """Stim's encoder prepares the logical 0, which is read out at once."""
    size, checks, logicals = code
    products = [*checks, *(("Z", logical) for logical in logicals)]
    stabilizers = [stim.PauliString("*".join(f"{basis}{q}" for q in data)) for basis, data in products]
    out = Writer(p)
    out.lines.append(str(stim.Tableau.from_stabilizers(stabilizers, allow_redundant=True).to_circuit()))
    return out.read_out(range(size), checks, logicals, 0)


def verified_steane(verifications=([2, 4, 5],), rounds=0, p=0.003):
    """Ancillas verify an encoded 0, which may then be kept for some rounds."""
    out = Writer(p)
    encode_steane(out)
    for number, data in enumerate(verifications):
        out.detector([out.read_check("Z", data, 7 + number)], number, 2, 0)
    for time in range(rounds):
        for number, (basis, data) in enumerate(STEANE[1]):
            out.compare(number, [out.read_check(basis, data, 20 + number)], True, number, 1, time)
    return out.read_out(range(7), *STEANE[1:], rounds)


def verified_cat(size, pairs, basis="Z", p=0.003):
    out = Writer(p)
    out.reset("Z", range(size))
    out.add("H", [0])
    out.gate("CX", *itertools.pairwise(range(size)))
    for number, pair in enumerate(pairs):
        out.detector([out.read_check("Z", pair, size + number)])
    readout = out.measure("M" + basis, range(size))
    if basis == "X":
        out.observable(readout)
    else:
        for pair in itertools.pairwise(readout):
            out.detector(pair)
    return out.circuit()


def cultivation(d, rounds=2, p=0.002):
    """A distance-3 surface code has its logical Z checked twice, and then grows to distance d."""
    out = Writer(p)
    size, checks, logicals = surface_code(d)
    small = [x + d * y for y in range(3) for x in range(3)]
    out.reset("Z", small)
    for time in range(2):
        for number, (basis, data) in enumerate(surface_code(3)[1]):
            qubits = [small[q] for q in data]
            out.compare((basis, *qubits), [out.read_check(basis, qubits, size + number)], basis == "Z")
        out.compare("logical", [out.read_check("Z", small[:3], 2 * size, 2 * size + 1, time)], True)
    fresh = {q: "X" if q % d < 3 else "Z" for q in range(size) if q not in small}
    for qubit, basis in fresh.items():
        out.reset(basis, [qubit])
    for _ in range(rounds):
        for number, (basis, data) in enumerate(checks):
            old = (basis, *(q for q in data if q in small))
            is_known = all(fresh.get(q, basis) == basis for q in data) and (len(old) == 1 or old in out.last)
            if is_known and number not in out.last:
                out.last[number] = out.last.get(old, [])
            out.compare(number, [out.read_check(basis, data, size + number)], False)
    return out.read_out(range(size), checks, logicals, 0)


def floquet(size, rounds, p=0.002):
    """A honeycomb on a torus. Rounds measure XX and ZZ in turn, on the edges of each of three colours in turn."""
    out = Writer(p)
    cells = list(itertools.product(range(size), repeat=2))

    def at(x, y, side):
        return 2 * (x % size + size * (y % size)) + side

    faces = [
        (
            (x - y) % 3,
            {at(x, y, 0), at(x - 1, y, 0), at(x, y - 1, 0), at(x - 1, y, 1), at(x, y - 1, 1), at(x - 1, y - 1, 1)},
        )
        for x, y in cells
    ]
    edges = [[], [], []]
    for (first, a), (second, b) in itertools.combinations(faces, 2):
        if len(a & b) == 2:
            edges[3 - first - second].append(sorted(a & b))
    qubits = range(2 * size * size)
    out.reset("Z", qubits)
    out.last = {("Z", number): [] for number in range(len(faces))}
    for time in range(rounds):
        basis, colour = "ZX"[time % 2], time % 3
        out.add("DEPOLARIZE1", qubits, p)
        readings = out.measure("MPP", [f"{basis}{a}*{basis}{b}" for a, b in edges[colour]])
        for number, (own, face) in enumerate(faces):
            inside = [reading for reading, edge in zip(readings, edges[colour], strict=True) if face.issuperset(edge)]
            if own == colour:
                out.last.pop(("XZ"[time % 2], number), None)
            else:
                out.compare((basis, number), inside, False, number, 0, time)
    return out.circuit()
