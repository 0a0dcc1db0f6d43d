//! Scoring of candidates for the secure tables (Olszak §8.1).
