"""The block-iterative, asynchronous methods: their blocks, their schedules, and the coordinator of their workers."""
