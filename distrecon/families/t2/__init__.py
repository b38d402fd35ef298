"""Multi-component T2 relaxometry: T2 distributions and myelin water from spin-echo trains.

Nothing is imported here, so that reading `params` for `--help` loads no numerical library.
"""
