"""The public classes. They join the pure models to the layers that fit, judge, draw and save."""
