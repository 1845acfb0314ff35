"""Speed, memory and accuracy, as ratios measured side by side: python -m benchmarks [NAME ...]"""
