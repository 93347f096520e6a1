"""Every setting of both commands.

The flags and the API's keywords are both made from these classes. Nothing here imports torch, so
that --help and a mistyped flag answer at once.
"""
