"""Stations: queues that tell their customers apart, by class or by phase of service.

The queue's total is moved as any queue's is. A station adds what that does to its own components.
"""
