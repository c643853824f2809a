"""The experiments of Wang, Yu, Gu and Shun, with their figures beside ours."""
