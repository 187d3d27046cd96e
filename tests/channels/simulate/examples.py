"""The codes and channels that sampling is tested on."""

import qec_insitu as qi

TURN = {"omega_x": 0.2, "omega_y": 0.4, "omega_z": 0.6}
CHANNELS = [
    qi.BitFlip(omega=1, gamma=0.01),
    qi.Flips(p=0.01),
    qi.PairFlips(p=0.07, q=0.04),
    qi.Pauli(px=0.02, py=0.03, pz=0.05, **TURN),
    qi.Lindblad(gamma_x=0.01, gamma_y=0.02, gamma_z=0.005, **TURN),
]
NAMED = ["repetition:3", "five_qubit", "steane", "shor"]
