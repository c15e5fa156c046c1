"""Several iterations on images as one pass over their rows, in C++ that is written from the step itself."""
