"""Stage 3: from trees and values to a Problem."""
