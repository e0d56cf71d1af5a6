"""The pages of the manual's reference. Each is a generator of paragraphs, with its title first."""
