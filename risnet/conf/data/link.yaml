# One link at a site whose transmitter is fixed. Its receiver reports powers.
defaults:
  - paper

users: 1
elements: [8, 8]
tx_positions: [[25, -25, -20]]
feedback: power_db
