"""The composite likelihood of small windows of detectors, for independent errors and hidden Markov chains.

`windows` chooses and counts the windows, `parameters` holds the unknowns and their prior, `composite` maps them to the
`kernel`'s inputs, and `posterior` finds the maximum and its uncertainty. `fit` applies it all to the mechanisms.
"""
