"""What every model is made of: the state, constrained values, the kinds of part, and the stack."""
