"""
Selection by the bound: the "evidence" criterion, and the phases of spherical harmonics.

`schedule.py` has the rounds of the first. Each is made of the steps in `moves.py`.
"""
