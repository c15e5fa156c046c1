"""The subproblem ``(K + γA)⁻¹`` of the methods that work in a metric or with a kernel."""
