"""From a store to a model's input: splits, scaling, augmentation and features."""
