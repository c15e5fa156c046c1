"""What a solve may claim: the backward error of an answer, and certificates that there is none."""
