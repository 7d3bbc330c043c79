package caddysaml

import (
	"github.com/spf13/cobra"
)

func metadataCommand() *cobra.Command {
	var config configFlags
	var name string
	var certificate bool
	cmd := &cobra.Command{
		Use:   "metadata --config <file> --connection <name> [--certificate]",
		Short: "Prints the SP metadata to give to an IdP",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			o, err := config.load()
			if err != nil {
				return err
			}
			c, err := o.connection(name)
			if err != nil {
				return err
			}
			if err := o.loadKeys(cmd.Context()); err != nil {
				return err
			}
			out := o.pairs[0].CertPEM()
			if !certificate {
				// The IdP often has no metadata until it has seen ours.
				m, _ := o.readMetadata(cmd.Context(), c)
				if out, err = c.sender(o.pairs, m).Metadata(); err != nil {
					return err
				}
			}
			_, err = cmd.OutOrStdout().Write(out)
			return err
		},
	}
	config.register(cmd)
	cmd.Flags().StringVar(&name, "connection", "", "The connection (default: the only one)")
	cmd.Flags().BoolVar(&certificate, "certificate", false, "Print only our certificate, as PEM")
	return cmd
}
