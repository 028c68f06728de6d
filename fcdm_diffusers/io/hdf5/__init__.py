"""The insides of HDF5, whatever the layout: links and filters, the tree, quantities, and copying metadata."""
