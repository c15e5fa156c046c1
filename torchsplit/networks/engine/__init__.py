"""The loop, its stopping rule and acceleration, implicit gradients, and compiling."""
