"""Parts of scripts/train_denoiser.py."""
