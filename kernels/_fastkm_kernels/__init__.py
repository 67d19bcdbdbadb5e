"""The private compute kernels of fastkm. They trust their input: `fastkm` checks it."""
