"""Sampling through vLLM, whose weights and arithmetic are not quite the policy's.

engine.py       TRL's engine, with what it leaves open settled
server.py       reaches a server, keeps others off it, and seeds its requests
correction.py   how traces are weighed for the gap, and a watch on that gap
"""
