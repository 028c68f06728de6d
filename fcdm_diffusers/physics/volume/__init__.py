"""A cone-beam volume on its way from the measured views, pass by pass over stacks that need not fit in memory."""
