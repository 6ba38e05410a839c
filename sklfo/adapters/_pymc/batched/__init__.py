"""Running PyTensor graphs in NumPy, for many draws at once and without compiling.

Every value has a leading axis for the draws, of length 1 if it is the same for all of them.
Values that are not arrays, such as slices, come in a list of one.
"""
