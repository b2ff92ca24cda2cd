"""Draws beside other samplers, and the costs that `auto` weighs."""
