"""Non-Gaussian fields of maximum entropy: permeability tensors, Ito equations and elasticity."""
