"""What `torch_hbq.integrate_model` does with each kind of model."""
