"""Models as differentiable functions of tensors, for users' own training loops."""
