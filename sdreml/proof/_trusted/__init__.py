"""The code that a proof rests on. A fault here could make a certificate false.

It imports nothing from `_proposing`. What comes from there, it either checks or uses only to claim
less.
"""
