//! What `dump`, `list` and `wait` need beyond the API. This module is not part of the API, and may
//! change in any release.
