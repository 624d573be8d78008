"""What every long job needs: ranks, thread limits, progress and safe files."""
