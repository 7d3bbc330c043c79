// Package demo runs the real module in front of a sample app, with built-in IdPs.
package demo

import "github.com/spf13/cobra"

// Command returns `caddy saml demo`.
func Command() *cobra.Command { return &cobra.Command{Use: "demo"} }
