"""The device behind the shots: its noise models, with hidden states such as leakage, and their validation."""
