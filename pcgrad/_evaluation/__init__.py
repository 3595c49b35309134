"""Call, count, seed and journal the user's function. The only layer that imports joblib or tqdm."""
