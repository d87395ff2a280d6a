"""The code that proposes a Lyapunov function and a level. A fault here only shrinks a region."""
