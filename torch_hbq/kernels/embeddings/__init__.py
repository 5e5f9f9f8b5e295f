"""Closed-form integrals over boxes of GPyTorch's kernels and ours."""

from torch_hbq.kernels.embeddings.embedding import Embedding
from torch_hbq.kernels.embeddings.translation import closed_form

__all__ = ["Embedding", "closed_form"]
