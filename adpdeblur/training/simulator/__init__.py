"""The one simulator of photographs. Pictures are (3, H, W) in RGB, and blurs are periodic."""
