"""Writers: long CSV, wide CSV and MARK files."""
