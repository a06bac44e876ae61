"""The whole controller in integers: word lengths, ranges, and the compiler."""
