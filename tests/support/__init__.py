"""What the tests share: public data, NumPy twins of the kernels, and finite differences."""
