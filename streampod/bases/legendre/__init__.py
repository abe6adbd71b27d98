"""The default basis: discrete Legendre multiwavelets, which are orthonormal on any grid."""
