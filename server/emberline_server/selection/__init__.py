"""The part of an opened source that a request asks for: lines pruned, and continua on a grid."""
