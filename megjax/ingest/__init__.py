"""From recordings to a store: finding, reading, labelling and cleaning them."""
