"""What the base station does with its CSIT: predict, choose users and form beams."""
