"""What can be read from fields of drift and diffusion."""
