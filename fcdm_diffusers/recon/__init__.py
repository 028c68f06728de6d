"""The method: the start, the learned rounds, the diffusion of the views, the slices, and trials on hidden views."""
