"""The machinery under the compiled engine: print a prediction for numba, and cache the result."""
