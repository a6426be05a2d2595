"""Statistics of arrays whose leading axes are (chain, draw), and the verdict on them."""
