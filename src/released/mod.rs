//! Bytes that released versions wrote, which every later version must still read.
