"""What a solve may claim: tests that a small residual must also pass, and proofs that there is no solution."""
