"""Read a model function's arithmetic by calling it on symbols.

The result is a `Program`: straight-line code for one state, which the fast engines run in the
function's place. Only what is listed is traced: operations in `symbols`, NumPy calls in `arrays`,
and other functions in `library`. Anything else makes the function a black box, which is slower
and right. To list one more, add it there and to `tests/engine/tracing/idioms.py`.
"""
