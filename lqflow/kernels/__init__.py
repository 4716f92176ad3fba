"""Each hot operation once in JAX and once in C++, and the choice between them."""
