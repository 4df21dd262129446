"""The time to an event: reading it, its hazards, its likelihood and its scores.

Its *targets* have shape (rows, 3). Their columns are the time of exit, the event (0 if censored,
and otherwise its cause from 1) and the time of entry. A row is at risk after its entry and up to
its exit. An entry of 0 counts as before time 0.
"""
