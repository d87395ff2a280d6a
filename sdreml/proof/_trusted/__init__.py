"""The code on which the soundness of a proof depends. A fault here could make a certificate false.

It imports nothing from `_proposing`. Any result from there is either checked, or used only to
shrink the region.
"""
