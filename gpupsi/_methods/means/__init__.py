"""Estimates of means: what to draw, how many, and the exact sums behind them."""
