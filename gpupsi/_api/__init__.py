"""The public calls. Each checks its arguments and hands them to one method. The less common ones import
theirs late, as every command loads this package."""
