"""Describes the interface that programs may rely on, as plain data.

At a release, `python -m tests.interface.describe > tests/interface/released/COMMIT.json` pins it.
"""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import qec_insitu as qi
from qec_insitu.cli import group, run

TAUGHT_IMPORTS = {"qec_insitu.model.channels": ["Channel", "Term", "Value", "parameter"]}
OPTIONAL_NAMES = ["QInferModel"]
OPERATORS = ("__getitem__", "__len__", "__iter__")

MODEL = "--code repetition:3 --channel bitflip"
TRUTH = "--set omega=1 --set gamma=0.01"
SETTINGS = "--tau 0.3,0.6 --omega_c 0.7,1.3"
ALONE = "--seed 1 --workers 1"
COMMAND_LINES = [
    f"circuit {MODEL} {TRUTH} --tau 0.5",
    f"probs {MODEL} {TRUTH} --tau 0.5",
    f"sample {MODEL} {TRUTH} {SETTINGS} --shots 2000 {ALONE} --out records.csv",
    f"sample {MODEL} {TRUTH} --tau 0.5 --shots 2000 --counts {ALONE} --out one.csv",
    f"sample {MODEL} {TRUTH} {SETTINGS} --rounds 2 --noise 0.01 --shots 4000 {ALONE} --out short",
    f"sample {MODEL} {TRUTH} --tau 0.3 --omega_c 0.7 --rounds 4 --noise 0.01 --shots 4000 {ALONE} --out long",
    f"validate records.csv {MODEL} --set omega=1.5",
    f"fit records.csv {MODEL}",
    f"fit one.csv {MODEL}",
    f"fit records.csv {MODEL} --method smc --particles 200 --seed 1",
    f"fit records.csv {MODEL} --drift_sd 0.001",
    "fit short --channel bitflip --workers 1",
    f"compare records.csv {MODEL} --channel flips --particles 200 --curve curve.csv --seed 1",
    f"control --rounds 20 --runs 2 --particles 100 {ALONE}",
    f"plan {MODEL} {TRUTH}",
    f"plan --channel pauli --set px=0.01 --set pz=0.03 --tau 1 --qubits 17 --rounds 2 --shots 200 {ALONE}",
    "learn long/setting_0 --out model.dem --budget budget.csv --workers 1",
    "learn short/setting_0 long/setting_0 --workers 1",
    "bench short/setting_0 long/setting_0 --decoder pymatching --workers 1",
    "demo --out demo",
    "paper --out paper --runs 1 --rounds 10 --workers 1",
    "annotate bare.stim --observable rec[-1] --out annotated.stim",
    f"sample --twin leaky.json --shots 20000 {ALONE} --out leaky",
    "learn leaky --twin twin.json --nearest nearest.dem --out plain.dem --method likelihood --drift --workers 1",
    f"predict --twin twin.json --without leakage --shots 5000 {ALONE}",
    f"predict --dem plain.dem --circuit leaky/circuit.stim --shots 5000 {ALONE}",
    f"validate leaky --dem plain.dem {ALONE}",
    f"validate leaky --twin twin.json {ALONE}",
    f"decode leaky --dem nearest.dem --out predictions.csv {ALONE}",
    f"bench leaky --decoder best --postselect 0 {ALONE}",
]


def arguments_of(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def is_ours(cls):
    return cls.__module__.startswith("qec_insitu")


def is_constructed_by_users(cls):
    """Results come only from our functions, and protocols, enums and errors have Python's own constructors."""
    return getattr(cls.__init__, "__module__", "").startswith("qec_insitu") and not hasattr(cls, "finding")


def members_of(cls):
    """Each public attribute's name, with the arguments of a method."""
    names = {name for base in cls.__mro__ if is_ours(base) for name in (*vars(base), *inspect.get_annotations(base))}
    members = {}
    for name in sorted(names):
        if not name.startswith("_") or name in OPERATORS:
            member = getattr(cls, name, None)
            members[name] = arguments_of(member) if inspect.isroutine(member) and callable(member) else []
    return members


def public_objects():
    found = {name: getattr(qi, name) for name in [*qi.__all__, *OPTIONAL_NAMES]}
    for module, names in TAUGHT_IMPORTS.items():
        found |= {f"{module}.{name}": getattr(import_module(module), name) for name in names}
    return found


def python_interface():
    """The arguments of everything that can be named, by its dotted name. What cannot be called has none."""
    interface = {"__version__": []} if hasattr(qi, "__version__") else {}
    for name, thing in public_objects().items():
        interface[name] = arguments_of(thing) if inspect.isfunction(thing) else []
        if inspect.isclass(thing):
            if is_constructed_by_users(thing):
                interface[name] = arguments_of(thing)
            interface |= {f"{name}.{member}": arguments for member, arguments in members_of(thing).items()}
            bases = [
                base for base in thing.__mro__[1:-1] if base.__name__ in qi.__all__ or base.__module__ == "builtins"
            ]
            interface |= {f"{name} is a {base.__name__}": [] for base in bases}
    for name, instance in instances().items():
        attributes = [*getattr(instance, "__dict__", ()), *(instance._fields if isinstance(instance, tuple) else ())]
        interface |= {f"{name}.{attribute}": [] for attribute in attributes if not attribute.startswith("_")}
    return interface


def instances():
    """Objects whose attributes their class does not show, and the tuples that results hand out."""
    experiment = qi.sample_circuit(qi.circuit("repetition:3", qi.Flips(p=0.1), rounds=2), shots=4000, seed=1)
    posterior = qi.Posterior("repetition:3", "flips", particles=10, seed=1)
    return {
        "Experiment": experiment,
        "Posterior": posterior,
        "Fit.parameters[]": posterior.estimate().parameters["p"],
        "LearnedModel.stretches[]": qi.learn(experiment).stretches[0],
        "RunningLearner": qi.RunningLearner(experiment.circuit),
        "Twin": qi.Twin(experiment.circuit),
    }


def command_flags():
    flags = {}
    for name, command in group.commands.items():
        for place, option in enumerate(command.params):
            spellings = option.opts if option.param_type_name == "option" else [f"argument {place}"]
            info = option.to_info_dict()
            flags |= {
                f"{name} {spelling}": {
                    "takes_value": not info.get("is_flag", False),
                    "repeats": option.multiple or option.nargs == -1,
                    "required": option.required,
                    "default": json.dumps(info["default"]),
                    "choices": list(info["type"].get("choices", ())),
                }
                for spelling in spellings
            }
    return flags


def key_paths(value, path=""):
    """Such as results[].errors. Which of the candidates' names is a key depends on the data, so `checked` has *."""
    if isinstance(value, list):
        return {found for item in value for found in key_paths(item, f"{path}[]")}
    if not isinstance(value, dict):
        return set()
    paths = set()
    for key, item in value.items():
        inner = f"{path}.{'*' if path == '.checked' else key}"
        paths |= {inner, *key_paths(item, inner)}
    return paths


def write_inputs():
    """The files that users write themselves."""
    Path("bare.stim").write_text("REPEAT 3 {\nMZZ 0 1 1 2\n}\nM 0 1 2")
    memory = qi.circuit("repetition:3", qi.Flips(p=0.02), rounds=6, noise=0.005)
    leak = {"qubits": [1], "rate": 0.02, "lifetime": 4}
    Path("leaky.json").write_text(json.dumps({"circuit": str(memory), "hidden_states": [leak]}))


def json_keys(lines):
    """Runs the command lines in order, in a new folder."""
    keys = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        for line in lines:
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
                status = run([*line.split(), "--json"])
            assert status < 2, err.getvalue()
            keys[line] = sorted(key_paths(json.loads(out.getvalue())))
    return keys


def one_entry_a_line(parts):
    def block(name, entries):
        lines = ",\n".join(f"    {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        return f'  "{name}": {{\n{lines}\n  }}'

    return "{\n" + ",\n".join(block(name, entries) for name, entries in parts.items()) + "\n}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(one_entry_a_line({"python": python_interface(), "flags": command_flags(), "json": json_keys(COMMAND_LINES)}))
