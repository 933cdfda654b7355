"""From a provider's stored rows to a stream of lines, with strengths per molecule and widths in a gas."""
